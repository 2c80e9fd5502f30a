"""What users declare: series, inputs, events and options."""
