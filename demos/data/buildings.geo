// A site of 1.5 by 1 with two buildings. Remake the mesh with: gmsh -2 -format msh22 buildings.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1.5, 1};
Rectangle(2) = {0.40, 0.20, 0, 0.20, 0.25};
Rectangle(3) = {0.90, 0.52, 0, 0.25, 0.20};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2, 3}; Delete;};
e = 1e-3;
Physical Curve("inflow", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("outflow", 2) = Curve In BoundingBox{1.5 - e, -e, -e, 1.5 + e, 1 + e, e};
Physical Curve("sides", 3) = {Curve In BoundingBox{-e, -e, -e, 1.5 + e, e, e},
                              Curve In BoundingBox{-e, 1 - e, -e, 1.5 + e, 1 + e, e}};
Physical Curve("walls", 4) = Curve In BoundingBox{0.1, 0.1, -e, 1.4, 0.9, e};
Physical Surface("air", 5) = {4};
Mesh.MeshSizeMax = 0.028;
