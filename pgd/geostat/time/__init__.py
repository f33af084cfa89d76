"""An archive's calendar, and series of cases."""
