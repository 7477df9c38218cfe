"""The pytree base class, array types, statuses and the validation of arguments."""
