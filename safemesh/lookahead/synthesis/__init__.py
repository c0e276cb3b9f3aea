"""The search for a backup, a radius, a horizon and a terminal box."""
