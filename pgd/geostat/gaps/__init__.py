"""Archives with missing values, as under clouds."""
