"""The experiments of Karmakar and Basu, MARICH, on the public sets in JAXCPI_DATA."""
