<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="text()"/>
  <xsl:template match="p:from">
    <xsl:variable name="a" select="floor((14 - substring(., 6, 2)) div 12)"/>
    <xsl:variable name="y" select="substring(., 1, 4) + 4800 - $a"/>
    <xsl:variable name="m" select="substring(., 6, 2) + 12 * $a - 3"/>
    <xsl:variable name="day" select="substring(., 9, 2) + floor((153 * $m + 2) div 5) + 365 * $y
        + floor($y div 4) - floor($y div 100) + floor($y div 400) - 32045 - 2440588"/>
    <time seconds="{format-number($day * 86400 + substring(., 12, 2) * 3600 + substring(., 15, 2) * 60, '0')}"/>
  </xsl:template>
</xsl:stylesheet>
