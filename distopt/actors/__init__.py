"""Ray actors around the plain objects of the layers below."""
