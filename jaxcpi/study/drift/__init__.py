"""Testing the proof's assumptions on the owner's own table: drift between its slices, and revealing public figures."""
