"""A log in the place of one end of the loop, to find where the other end departs from it."""
