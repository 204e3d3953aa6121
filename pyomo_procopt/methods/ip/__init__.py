"""The primal-dual filter interior-point method: Hokenmaier (2013), 3.2.

Equation numbers in this package refer to that text. Constants that it leaves open are those of
Waechter and Biegler (2006).
"""
