// Package chart draws line charts and grouped bar charts as SVG.
//
// A drawing is a complete SVG document without scripts or outside references,
// so the same text serves inline in HTML and as a file. Values that an axis
// cannot show (NaN, infinities, non-positive values on a log axis) are left out.
package chart
