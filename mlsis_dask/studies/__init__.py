"""Questions that take several estimates: a sweep over a number, and the design of one."""
