"""What an attacker reads from a model, and how it turns that into an estimate of the rate."""
