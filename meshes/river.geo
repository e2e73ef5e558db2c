// A reach of river 10 km long, with a town on its middle part.
size = 0.1;
Point(1) = {0, 0, 0, size};
Point(2) = {4, 0, 0, size};
Point(3) = {6, 0, 0, size};
Point(4) = {10, 0, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};

Physical Point("inlet", 1) = {1};
Physical Point("outlet", 2) = {4};
Physical Curve("country", 3) = {1, 3};
Physical Curve("town", 4) = {2};
