// Package cl binds the part of OpenCL 1.2 that the OpenCL device uses. It holds
// all of that device's cgo, and is empty without the opencl tag.
package cl
