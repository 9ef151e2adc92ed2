"""Training of models that have butterfly layers."""
