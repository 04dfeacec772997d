// The unit square, with edges that follow a centred disc. Remake with: gmsh -2 fitted_disc.geo
size = 0.04;
radius = 0.25;

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1:4};

Point(5) = {0.5, 0.5, 0, size};
Point(6) = {0.5 + radius, 0.5, 0, size};
Point(7) = {0.5, 0.5 + radius, 0, size};
Point(8) = {0.5 - radius, 0.5, 0, size};
Point(9) = {0.5, 0.5 - radius, 0, size};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};
Curve Loop(2) = {5:8};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

// Numbered as in the UnitSquareMesh of Firedrake.
Physical Curve("left", 1) = {4};
Physical Curve("right", 2) = {2};
Physical Curve("bottom", 3) = {1};
Physical Curve("top", 4) = {3};
Physical Surface("background", 1) = {1};
Physical Surface("inclusion", 2) = {2};
