"""What every kind of converter offers the controller and the decoder: a plan."""
