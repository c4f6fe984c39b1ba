"""The samplers of imbalanced-learn, such as SMOTE, in a fitted pipeline."""
