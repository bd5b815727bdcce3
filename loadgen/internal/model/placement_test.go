package model_test

import (
	"math"
	"testing"

	"github.com/hetmcached/hetmcached/loadgen/internal/model"
)

func TestFillHasTwoLimits(t *testing.T) {
	p := model.Placement{
		Partitions: 8, Bytes: 64e6, MostItems: 960_000, SetBytes: 64,
		Index: func(items float64) (float64, float64) { return items / 8, items / 8 },
	}
	if o := p.Fill(2e6, model.Footprint{Mean: 92}); o.IndexBound || math.Abs(o.Held-640_000) > 1 {
		t.Errorf("large items: %+v", o)
	}
	if o := p.Fill(2e6, model.Footprint{Mean: 20}); !o.IndexBound || o.Held != 960_000 {
		t.Errorf("small items: %+v", o)
	}
	few := model.Footprint{Mean: 1e5}
	if o := p.Fill(600, few); o.Evicted != 0 || !p.Holds(600, few) {
		t.Errorf("few items: %+v", o)
	}
	if few.Variance = 1e10; p.Holds(600, few) {
		t.Error("items whose sizes vary need room to spare")
	}
}
