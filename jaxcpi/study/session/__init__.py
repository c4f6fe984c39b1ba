"""What every command sets up first: settings, the experiment, its folder and its identity."""
