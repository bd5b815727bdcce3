package dispatch

// queueJobs is how many jobs a queue holds. Further callers block, in order,
// before they reach it.
const queueJobs = 1024

// queue is a FIFO of jobs, guarded by Dispatcher.mu.
type queue[J any] struct {
	head, tail *Job[J]
	requests   int
	offered    int           // how many of them the device may take
	places     chan struct{} // a token for each job that is in the queue or entering it
}

// reserve takes a place, if one is free.
func (q *queue[J]) reserve() bool {
	select {
	case q.places <- struct{}{}:
		return true
	default:
		return false
	}
}

func (q *queue[J]) push(j *Job[J], size int) {
	if q.tail == nil {
		q.head = j
	} else {
		q.tail.next = j
	}
	q.tail, j.next, j.size = j, nil, size
	q.requests += size
	q.offered += len(j.offer)
}

// find returns the oldest job that want accepts, or nil.
func (q *queue[J]) find(want func(*Job[J]) bool) *Job[J] {
	j := q.head
	for j != nil && !want(j) {
		j = j.next
	}
	return j
}

// take removes the oldest job that want accepts, or returns nil.
func (q *queue[J]) take(want func(*Job[J]) bool) *Job[J] {
	var prev *Job[J]
	j := q.head
	for j != nil && !want(j) {
		prev, j = j, j.next
	}
	if j == nil {
		return nil
	}
	if prev == nil {
		q.head = j.next
	} else {
		prev.next = j.next
	}
	if q.tail == j {
		q.tail = prev
	}
	q.requests -= j.size
	q.offered -= len(j.offer)
	<-q.places
	return j
}
