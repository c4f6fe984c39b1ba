"""The folder that is handed over: its files and its model card."""
