"""A primal-dual interior-point method on sparse derivatives, after Wächter and Biegler (2006).

Each row gets a slack, c(x) = s, so that only w = (x, s) has bounds. The iteration takes Newton
steps on f(x) - mu sum(log(gaps of w to its bounds)), for a falling mu. It has three modes:

barrier     a filter of the violation and that barrier function accepts the steps.
restoring   if none is accepted, the squared violation takes the place of f for a while.
landing     after the verdict, steps with mu = 0 put w exactly on the bounds that hold it.
"""
