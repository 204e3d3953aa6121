"""An adaptive integrator for stiff index-1 DAEs, with first and second derivatives.

The system is 0 = F(x, v, p, t). Its unknowns v are the rates of the states x, in their order, and
then the algebraic variables; dF/dv is regular. The inputs p are constant on each *segment* of
time, and an *interval* is a run of segments that starts from states of its own.
"""
