package rtm

func xbegin() Status
func xend()
func cpuid(leaf uint32) (eax, ebx uint32)

type hardware struct{}

func (hardware) Begin() Status { return xbegin() }
func (hardware) End()          { xend() }

func processor() Unit {
	const featureLeaf, rtmBit = 7, 1 << 11
	if lastLeaf, _ := cpuid(0); lastLeaf < featureLeaf {
		return nil
	}
	if _, features := cpuid(featureLeaf); features&rtmBit == 0 {
		return nil
	}
	return hardware{}
}
