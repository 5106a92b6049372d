// As in Linux. Client and server both keep to these, so that each store gives the same errors.

/** Of a file, or of an extended attribute. */
export const MAX_NAME_BYTES = 255;
/** Also of a symbolic link's target. */
export const MAX_PATH_BYTES = 4095;
/** Of an extended attribute. */
export const MAX_VALUE_BYTES = 64 * 1024;
