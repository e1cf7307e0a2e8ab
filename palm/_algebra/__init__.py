"""What users build from models and inputs. Immutable, and plain NumPy."""
