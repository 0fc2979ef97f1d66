// An invented valley, in metres on a map grid. Make the mesh with: gmsh -2 -format msh22 valley.geo
E0 = 432000; N0 = 5611000; h = 230;

// The river runs from west to east along the southern edge.
Point(1) = {E0, N0 + 900, 0, h};           Point(2) = {E0 + 900, N0 + 450, 0, h};
Point(3) = {E0 + 1900, N0 + 700, 0, 0.7 * h};  Point(4) = {E0 + 2900, N0 + 250, 0, 0.7 * h};
Point(5) = {E0 + 3900, N0 + 550, 0, 0.7 * h};  Point(6) = {E0 + 5000, N0 + 100, 0, h};
Point(7) = {E0 + 6000, N0 + 400, 0, h};
Spline(1) = {1, 2, 3};  Spline(2) = {3, 4, 5};  Spline(3) = {5, 6, 7};

// The water divide closes the valley.
Point(8) = {E0 + 6100, N0 + 1900, 0, h};   Point(9) = {E0 + 5300, N0 + 3300, 0, h};
Point(10) = {E0 + 3700, N0 + 3900, 0, h};  Point(11) = {E0 + 2000, N0 + 3600, 0, h};
Point(12) = {E0 + 500, N0 + 2700, 0, h};
Spline(4) = {7, 8, 9, 10, 11, 12, 1};

// An outcrop of rock holds no water.
Point(13) = {E0 + 4000, N0 + 2300, 0, 0.7 * h};  Point(14) = {E0 + 4450, N0 + 2050, 0, 0.7 * h};
Point(15) = {E0 + 4800, N0 + 2400, 0, 0.7 * h};  Point(16) = {E0 + 4350, N0 + 2750, 0, 0.7 * h};
Spline(5) = {13, 14, 15, 16, 13};

Curve Loop(1) = {1, 2, 3, 4};  Curve Loop(2) = {5};  Plane Surface(1) = {1, 2};
Physical Curve(1) = {1, 3};  // the river
Physical Curve(2) = {2};     // its protected reach
Physical Curve(3) = {4, 5};  // no flow
Physical Surface(1) = {1};
