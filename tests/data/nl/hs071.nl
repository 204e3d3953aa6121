g3 1 1 0	# problem hs071: Hock and Schittkowski (1981), number 71
 4 2 1 0 1	# variables, constraints, objectives, ranges, equalities
 2 1	# nonlinear constraints, objectives
 0 0	# network constraints
 4 4 4	# nonlinear variables in constraints, objectives, both
 0 0 0 1	# network variables, functions, arithmetic, flags
 0 0 0 0 0	# discrete variables
 8 4	# nonzeros in the Jacobian, in gradients
 7 4	# longest names
 1 0 0 0 0	# defined variables
V4 0 0	#ends
o2
v0
v3
C0	#product
o2
v4
o2
v1
v2
C1	#sphere
o54
4
o5
v0
n2
o5
v1
n2
o5
v2
n2
o5
v3
n2
O0 0	#cost
o2
v4
o54
3
v0
v1
v2
x4
0 1
1 5
2 5
3 1
r
2 25
4 40
b
0 1 5
0 1 5
0 1 5
0 1 5
k3
2
4
6
J0 4
0 0
1 0
2 0
3 0
J1 4
0 0
1 0
2 0
3 0
G0 4
0 0
1 0
2 1
3 0
