"""Copulas, as maps between independent standard normals u and dependent ones z.

An input's normal score z is Φ⁻¹(F(x)). Each map is a Rosenblatt transform: the k-th score follows
from the first k of u, so a level that reads only the leading inputs needs only leading coordinates.
Arrays have a row for each input and a column for each point, and may hold only the leading rows.
"""
