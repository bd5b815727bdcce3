package space

// none stands for no block or blob.
const none = -1

// list is a doubly linked list of small numbers. The zero value is empty.
type list struct {
	newest, oldest int32 // plus one, like the links
	len            int
}

// links holds the neighbours of every number, so a number is in one list at most.
type links []struct{ older, newer int32 }

func (l *list) first() int { return int(l.newest) - 1 }
func (l *list) last() int  { return int(l.oldest) - 1 }

func (k links) newerThan(id int) int { return int(k[id].newer) - 1 }

func (k links) push(l *list, id int) {
	k[id].older, k[id].newer = 0, 0
	k.prepend(l, &list{int32(id + 1), int32(id + 1), 1})
}

// prepend moves all of from to the newest end of l.
func (k links) prepend(l, from *list) {
	switch {
	case from.len == 0:
	case l.len == 0:
		*l = *from
	default:
		k[l.newest-1].newer, k[from.oldest-1].older = from.oldest, l.newest
		l.newest, l.len = from.newest, l.len+from.len
	}
	*from = list{}
}

func (k links) remove(l *list, id int) {
	older, newer := k[id].older, k[id].newer
	if older == 0 {
		l.oldest = newer
	} else {
		k[older-1].newer = newer
	}
	if newer == 0 {
		l.newest = older
	} else {
		k[newer-1].older = older
	}
	l.len--
}
