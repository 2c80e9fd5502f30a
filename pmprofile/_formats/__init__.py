"""Files and tables that others define, read into the public model classes."""
