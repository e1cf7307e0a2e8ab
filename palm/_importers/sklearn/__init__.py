"""Models from scikit-learn: regressors, and the pipelines and scalers around them."""
