"""What a model predicts at given values of its variables: residuals, and draws of its series."""
