"""Update the parameters of a guide that the user already has."""
