"""Several systems' outputs to one."""
