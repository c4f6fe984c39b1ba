"""MLflow's model folders. Each wraps a file of another format, so it has no line in the registry's list."""

MLMODEL = "MLmodel"
ENVIRONMENT_FILES = ("conda.yaml", "python_env.yaml", "requirements.txt")
MLFLOW_FILES = (MLMODEL, *ENVIRONMENT_FILES)
"""What turns a folder with a model's file into one that MLflow loads."""
