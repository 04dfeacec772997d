// The unit square in unstructured quadrilaterals. Remake with: gmsh -2 quadrilaterals.geo
size = 0.045;

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

// Full recombination leaves no triangle behind.
Mesh.RecombinationAlgorithm = 3;
Recombine Surface{1};

// Numbered as in the UnitSquareMesh of Firedrake.
Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Surface("square", 1) = {1};
