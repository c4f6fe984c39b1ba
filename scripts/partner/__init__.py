"""The measurements of docs/partners.md. Each module is a command, and reads the public data from JAXCPI_DATA."""
