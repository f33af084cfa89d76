"""Files of many fields, read as cases on one domain."""
