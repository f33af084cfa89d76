"""Functions and classes of earlier releases, in terms of today's. `storage/moved.py` leads their old paths here."""
