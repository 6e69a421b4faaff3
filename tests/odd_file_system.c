// Preloaded, this makes the local disk behave as some cluster file systems do: it has no locks, and cannot sync a folder.
#define _GNU_SOURCE
#include <errno.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

int flock(int file, int operation) {
    errno = ENOSYS;
    return -1;
}

int fsync(int file) {
    struct stat about;
    if (fstat(file, &about) || !S_ISDIR(about.st_mode)) return syscall(SYS_fsync, file);
    errno = EINVAL;
    return -1;
}
