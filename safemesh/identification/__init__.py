"""A network file from logged data: a fitted model, and bounds on what it leaves unexplained."""
