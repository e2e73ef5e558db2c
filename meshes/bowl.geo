// A lake shaped as half a ball of radius 1 below z = 0, with a warm layer 0.3 deep on top.
SetFactory("OpenCASCADE");
Mesh.MeshSizeMin = 0.3;
Mesh.MeshSizeMax = 0.3;

Sphere(1) = {0, 0, 0, 1, -Asin(0.3), 0};
Sphere(2) = {0, 0, 0, 1, -Pi / 2, -Asin(0.3)};
BooleanFragments{ Volume{1, 2}; Delete; }{}

margin = 1e-3;
surface() = Surface In BoundingBox{-2, -2, -margin, 2, 2, margin};
bed() = Abs(CombinedBoundary{ Volume{:}; });
bed() -= surface();

Physical Surface("surface", 1) = {surface()};
Physical Surface("bed", 2) = {bed()};
Physical Volume("warm", 3) = {1};
Physical Volume("cold", 4) = {2};
