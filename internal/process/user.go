package process

import (
	"errors"
	"fmt"
	"os/user"
	"strconv"
	"syscall"
)

// BecomeUser takes the identity of a user, named or numbered, with that user's
// primary group and no others. Only root can.
func BecomeUser(name string) error {
	u, err := user.Lookup(name)
	if _, notNumber := strconv.Atoi(name); err != nil && notNumber == nil {
		u, err = user.LookupId(name)
	}
	if err != nil {
		return fmt.Errorf("cannot find the user %q: %w", name, err)
	}
	uid, uidErr := strconv.Atoi(u.Uid)
	gid, gidErr := strconv.Atoi(u.Gid)
	if err := errors.Join(uidErr, gidErr); err != nil {
		return err
	}
	// A user namespace may forbid setgroups, which matters only if there is a group to lose.
	if groups, err := syscall.Getgroups(); err != nil || len(groups) > 0 {
		if err := syscall.Setgroups(nil); err != nil {
			return fmt.Errorf("cannot leave root's groups: %w", err)
		}
	}
	if err := syscall.Setgid(gid); err != nil {
		return fmt.Errorf("cannot join the group of %q: %w", name, err)
	}
	if err := syscall.Setuid(uid); err != nil {
		return fmt.Errorf("cannot become the user %q: %w", name, err)
	}
	return nil
}
