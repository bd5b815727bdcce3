// Package devices provides the devices that a hetm.Region can attach. Make one
// and put it in dispatch.Options.Device; the region opens and closes it.
//
// [NewEmulator] is a discrete device in software: it has its own memory, and
// bytes reach it only through counted transfers. It shares the CPU's cores, so
// it shows the algorithm and never a GPU's speed. [NewOpenCL] drives a real
// device, in a build with the opencl tag.
package devices
