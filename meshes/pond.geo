// A pond 4 km by 2 km with a round island. Its western quarter is marsh, and it drains to the east.
size = 0.2;
Point(1) = {-2, -1, 0, size};
Point(2) = {-1, -1, 0, size};
Point(3) = {2, -1, 0, size};
Point(4) = {2, 1, 0, size};
Point(5) = {-1, 1, 0, size};
Point(6) = {-2, 1, 0, size};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};

radius = 0.4;
Point(10) = {0.5, 0, 0, size};
For i In {0:3}
  Point(11 + i) = {0.5 + radius * Cos(i * Pi / 2), radius * Sin(i * Pi / 2), 0, size / 2};
EndFor
For i In {0:3}
  Circle(11 + i) = {11 + i, 10, 11 + (i + 1) % 4};
EndFor

Curve Loop(1) = {1, 7, 5, 6};
Curve Loop(2) = {2, 3, 4, -7};
Curve Loop(3) = {11:14};
Plane Surface(1) = {1};
Plane Surface(2) = {2, 3};

Physical Curve("shore", 1) = {1, 2, 4, 5, 6};
Physical Curve("outlet", 2) = {3};
Physical Curve("island", 3) = {11:14};
Physical Surface("marsh", 4) = {1};
Physical Surface("open_water", 5) = {2};
