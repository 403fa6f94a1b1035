"""What all models and results share. Nothing here knows a particular model."""
