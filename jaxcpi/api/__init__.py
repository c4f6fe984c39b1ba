"""The functions behind both ``import jaxcpi`` and the commands: read, study, write."""
