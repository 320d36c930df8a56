"""The fast solver. `program` states what it solves; `interior_point` is its compiled core."""
