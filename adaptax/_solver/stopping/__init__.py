"""When a solve ends: the tally of each step, and the check that success rests on."""
