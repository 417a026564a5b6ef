"""A primal-dual interior-point method, as in Nocedal and Wright's chapter 19.

With a slack for each constraint, and w = (x, s), the problem is

    minimise f(x)   subject to   c(x) - s = 0,   lower <= w <= upper.

An equality is a slack whose ends meet. What belongs to the ends has two rows: lower, then upper.
"""
