package main

import (
	"testing"
	"time"
)

func TestHealingIsBounded(t *testing.T) {
	var h heals
	began := time.Now()
	for i := range maxHeals + 2 {
		if allowed := h.allow(began.Add(time.Duration(i) * time.Minute)); allowed != (i < maxHeals) {
			t.Errorf("restart %d is allowed: %v", i+1, allowed)
		}
	}
	if !h.allow(began.Add(healWindow)) {
		t.Error("old restarts still count")
	}
}
