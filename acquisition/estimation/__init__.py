"""What the controller and the decoder share, so that both give the same estimate."""
