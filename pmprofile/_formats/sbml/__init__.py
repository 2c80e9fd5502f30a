"""SBML models, read by libSBML, as differential equations and events."""
