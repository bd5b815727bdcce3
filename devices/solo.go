package devices

// solo stands in for either guest in a launch that has one thread, and so nobody
// to conflict with.
type solo struct{}

func (solo) prepare()      {}
func (solo) owner(int) int { return 0 }
func (solo) begin(*thread) {}

func (solo) read(t *thread, addr int, dst []byte) { copy(dst, t.board.replica[addr:addr+len(dst)]) }

func (solo) commit(t *thread) bool {
	t.finish()
	return true
}
