"""The one place where quality and speed are measured."""
