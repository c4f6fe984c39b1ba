"""What a release states outright about its training rows, one file per format."""
