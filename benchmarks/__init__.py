"""What things cost. Run each as ``python -m benchmarks.NAME``, with JAXCPI_DATA naming the folder of public data."""
